_target_: ideas_of_tests.Dropout
