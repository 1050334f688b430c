title: A follow-up study
extends: logistic
only_parts: [logistic_stated]
methods:
  Dan, Gaussian: {optimizer: dan, optimizer.estimator: {_target_: ideas.gaussian_probe}}
  Dan, root weights: {optimizer: dan, optimizer.averaging: {_target_: ideas.root_weight}}
  Dan, inner-product test: {optimizer: dan, sampling: inner_product}
rows:
  - {method: "Dan, Gaussian", learning_rate: 0.01, rank: 1, columns: [mushrooms, mushrooms a.g.]}
parts:
  - name: ablation
    title: One change at a time, on breast_cancer
    settings: {problem: logreg, epochs: 30, diagnostics: true}
    columns: [{label: suboptimality, metric: suboptimality}, {label: curvature error, metric: curvature_error}]
    rows:
      - {method: Dan, learning_rate: [0.03, 0.3]}
      - {method: "Dan, Gaussian", learning_rate: [0.03, 0.3]}
      - {method: "Dan, root weights", learning_rate: [0.03, 0.3]}
      - {method: "Dan, inner-product test", learning_rate: [0.03, 0.3]}
figures:
  - {name: curvature, panels: [{part: ablation, best: 4}, {part: ablation, best: 4, metric: curvature_error}]}
