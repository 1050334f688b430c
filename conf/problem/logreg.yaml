_target_: hessavg.problems.logreg.LogisticRegression
dataset: breast_cancer
test_dataset: null
n_train: null
n_test: null
l2: rows
diagnostics: false
standardize: null  # false leaves breast_cancer as it comes

recipe:
  prefetch: hessavg.data.libsvm.parse_ahead
  epochs: 100
  learning_rate: {dan: 0.03, dan2: 0.03, adahessian: 0.03, fan: 0.03, newton: 0.003, adam: 0.01, sgd: 0.1}
  geometric:
    max_batch_size: "${hessavg.lookup:${problem.dataset},{mushrooms: 5500}}"
