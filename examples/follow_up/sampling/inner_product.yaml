defaults: [fixed, _self_]
_target_: ideas.InnerProductTest
theta: 0.9
