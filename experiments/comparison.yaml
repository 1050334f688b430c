# The suite of `make compare`. The search spaces are in the optimizers' own files.
mushrooms:
  description: Logistic regression on 8,124 rows of 112 features, in float64.
  overrides:
    - problem.dataset=mushrooms
    - &float64 precision=float64
    - &convex_budget budget=100
    - &convex_methods optimizer=dan,dan2,adamw,nesterov,muon,sophia,fan_armijo,lbfgs
  effort: &convex_effort {trials: 16, seeds: 5, widen: 3}
  seconds_per_run: 0.3

ijcnn1:
  description: Logistic regression on 35,000 rows of 22 features, in float64.
  overrides: [problem.dataset=ijcnn1, problem.n_test=0, *float64, *convex_budget, *convex_methods]
  effort: *convex_effort
  seconds_per_run: 0.6

breast_cancer_raw:
  description: Logistic regression on 569 rows of 30 features that are not standardized, in float64.
  overrides: [problem.dataset=breast_cancer, problem.standardize=false, *float64, *convex_budget, *convex_methods]
  effort: *convex_effort
  seconds_per_run: 0.2

# The networks are reduced to what two CPU cores can tune. Their trials are evaluated only at the end.
pde_l2:
  description: The paper's PDE network with the l2 loss, on 4,050 training, 450 validation and 500 test rows.
  reduced: true
  overrides:
    - problem=pde
    - problem.loss=l2
    - budget=10
    - &validation validation=0.1
    - &network_methods optimizer=dan,dan2,adamw,nesterov,muon,sophia
  effort: &network_effort {trials: 8, seeds: 3, widen: 1, trial_marks: 1}
  seconds_per_run: 22

pde_h1:
  description: The paper's PDE network with the h1 loss, on 4,050 training, 450 validation and 500 test rows.
  reduced: true
  overrides: [problem=pde, problem.loss=h1, budget=2, *validation, *network_methods]
  effort: *network_effort
  seconds_per_run: 36

cifar10_small:
  description: The small ResNet on a subset of CIFAR-10, with 4,500 training, 500 validation and 1,000 test images.
  reduced: true
  overrides: [problem=cifar10, problem.model=small, problem.n_train=5000, problem.n_test=1000, budget=5, *validation, *network_methods]
  effort: *network_effort
  seconds_per_run: 90
