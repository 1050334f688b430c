defaults: [fixed, _self_]
_target_: ideas_of_tests.Doubling
