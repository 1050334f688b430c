_target_: ideas_of_tests.plain_dan
learning_rate: 0.01
