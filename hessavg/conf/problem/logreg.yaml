_target_: hessavg.problems.logreg.LogisticRegression
dataset: breast_cancer
test_dataset: null
n_train: null
n_test: null
l2: rows
diagnostics: false

recipe:
  epochs: 100
  learning_rate: {dan: 0.1, dan2: 0.1, adahessian: 0.1, fan: 0.1, newton: 0.001, adam: 0.01, sgd: 0.1}
  geometric:
    max_batch_size: "${hessavg.lookup:${problem.dataset},{mushrooms: 5500}}"
