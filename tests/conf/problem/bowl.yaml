_target_: bowl.Bowl
convex: true
test_shift: 0.0
