title: The theorems
order: 10
about: >-
  FAN takes these steps on ijcnn1, in float64. Its gradients are exact, and get a made-up error of
  the size that the norm condition allows, as no batch of a finite data set meets that condition
  at such small errors. A run that stays within a bound illustrates the theorem, and does not prove
  it. Each rule was fixed before its runs, and has a control that it must reject.
methods:
  cyclic: {steps: 4000}
  cyclic with θ = 0.5/k: {steps: 4000, theta: 0.5, theta_power: 1}
  random with θ = 0.5/√k: {steps: 20000, cyclic: false, theta: 0.5, theta_power: 0.5}
  θ = 0.1: {steps: 4000, theta: 0.1}
  exponential weights (control): {steps: 4000, b2: 0.9}
  θ = 3 (control): {steps: 4000, theta: 3.0, starts_close: true}
  random error: {error: random}
  error against the gradient: {error: opposed}
  error of a constant size (control): {error: constant, iota: 0.01}
  error that cancels the gradient (control): {error: cancelling}
  unit steps: {learning_rate: 1.0}
  steps of 0.1 (control): {learning_rate: 0.1}
parts:
  - name: local_rates
    title: Local convergence
    caption: >-
      Unit steps on all 35,000 rows, with Hessian batches of 350 and uniform weights. The contraction
      is the factor by which a step shrinks the distance from the minimizer. Below a distance of 1e-7
      the error is rescaled at each step. The slope is that of the contraction against the step, on
      logarithmic axes and without the first tenth of the steps. The disagreement is the largest
      relative difference in the distance from a plain run, until that has reached 1e-10. The control
      with θ = 3 starts at the minimizer, and is linearized throughout.
    is_theory: true
    seeds: &seeds [0, 1, 2, 3, 4, 5]
    style: .3g
    # The floor is below half the strong convexity, as the theorems ask.
    settings: {theorem: local, dataset: ijcnn1, rows: 35000, hessian_rows: 350, floor: 1.0e-5}
    columns:
      - {label: slope, metric: contraction, statistic: slope}
      - {label: contraction, metric: contraction}
      - {label: disagreement, metric: disagreement}
    rows:
      - {method: cyclic}
      - {method: cyclic with θ = 0.5/k}
      - {method: random with θ = 0.5/√k}
      - {method: θ = 0.1}
      - {method: exponential weights (control)}
      - {method: θ = 3 (control), columns: [slope, contraction]}
  - name: global_linear
    title: Global linear convergence
    caption: >-
      3,500 rows with the penalty 0.1 ‖w‖²/2, a spectral floor of 0.05, the theorem's largest step size
      and θ = 0.5, for 4,000 steps from a normal start. The share is the largest ratio of the gap to its
      bound. The slack is how many times as many steps the bound takes to cut the gap 10,000 times, if every seed gets there.
    is_theory: true
    seeds: *seeds
    style: .3g
    settings: &global {theorem: linear, dataset: ijcnn1, rows: 3500, l2: 0.1, hessian_rows: 35, floor: 0.05, steps: 4000, theta: 0.5}
    columns: &bound [{label: share, metric: share_of_bound}, {label: slack, metric: slack}]
    rows: [{method: random error}, {method: error against the gradient}, {method: error of a constant size (control)}]
  - name: global_sublinear
    title: Global convergence on a nonconvex problem
    caption: >-
      The same, with the penalty 0.1 Σ w²/(1 + w²), which is not convex. The share is the largest ratio of
      the least squared gradient so far to its bound, and the slack is one over that.
    is_theory: true
    seeds: *seeds
    style: .3g
    settings: {<<: *global, theorem: sublinear}
    columns: *bound
    rows: [{method: random error}, {method: error against the gradient}, {method: error that cancels the gradient (control)}]
  - name: complexity
    title: The numbers of steps and gradients
    caption: >-
      The strongly convex problem, with the error of a batch that doubles at each step. For ε from 1e-4
      to 1e-20, the steps are those until the squared distance stays below ε. Shown are the slopes of the
      steps, and of log₂ of the gradients, against log₂(1/ε). The corollaries give 1 for both.
    is_theory: true
    seeds: *seeds
    style: .3g
    settings: {<<: *global, theorem: complexity, steps: 300, theta: 0.0, error: halving, iota: 0.01}
    columns: [{label: steps, metric: steps_slope}, {label: gradients, metric: gradients_slope}]
    rows: [{method: unit steps}, {method: steps of 0.1 (control)}]
figures:
  - name: theorems
    caption: The contraction of the local runs, and the global runs as a share of their bounds. A share below 1e-12 is rounding, and is drawn at that level.
    panels:
      - part: local_rates
        column: contraction
        only: {method: [cyclic, cyclic with θ = 0.5/k, random with θ = 0.5/√k]}
        axis: step
        log_x: true
        guides: {cyclic: -1, random with θ = 0.5/√k: -0.5}
      - {part: local_rates, column: contraction, only: {method: [θ = 0.1, exponential weights (control), θ = 3 (control)]}, axis: step, log_x: true}
      - {part: global_linear, metric: ratio_to_bound, axis: step, log_x: true}
      - {part: global_sublinear, metric: ratio_to_bound, axis: step, log_x: true}
claims:
  - text: With cyclic Hessian batches, the iterates converge superlinearly, with a contraction of order 1/k.
    where: Section 3.2
    rule: vanishes
    a: {method: [cyclic, cyclic with θ = 0.5/k], column: [slope]}
    control: &exponential {method: [exponential weights (control)], column: [slope]}
    value: -1.0
    tolerance: 0.15
    parts: [local_rates]
  - text: With random Hessian batches, they converge superlinearly, with a contraction of order 1/√k.
    where: Section 4.2
    rule: vanishes
    a: {method: [random with θ = 0.5/√k], column: [slope]}
    control: *exponential
    value: -0.5
    tolerance: 0.15
    parts: [local_rates]
  - text: With a constant θ, they converge linearly near the minimizer.
    where: Section 3.2
    rule: at_most
    a: {method: [θ = 0.1], column: [contraction]}
    control: {method: [θ = 3 (control)], column: [contraction]}
    value: 0.9
    remark: The theorem asks for a far smaller θ than 0.1.
    parts: [local_rates]
  - text: On a strongly convex problem, the gap stays below a bound that falls linearly.
    where: Section 3.1
    rule: at_most
    a: &within {method: [random error, error against the gradient], column: [share]}
    control: {method: [error of a constant size (control)], column: [share]}
    value: 1.0
    beside: slack
    parts: [global_linear]
  - text: On a nonconvex problem, the least squared gradient stays below a bound that falls as 1/k.
    where: Section 3.1
    rule: at_most
    a: *within
    control: {method: [error that cancels the gradient (control)], column: [share]}
    value: 1.0
    beside: slack
    parts: [global_sublinear]
  - text: The steps to an accuracy ε grow as log(1/ε).
    where: Section 4.3
    rule: near
    a: {method: [unit steps], column: [steps]}
    control: {method: [steps of 0.1 (control)], column: [steps]}
    value: 1.0
    tolerance: 0.15
    parts: [complexity]
  - text: The gradients to an accuracy ε grow as 1/ε.
    where: Section 4.3
    rule: near
    a: {method: [unit steps], column: [gradients]}
    control: {method: [steps of 0.1 (control)], column: [gradients]}
    caveat: The batch doubles at each step, so this follows from the number of steps, and is no further evidence.
    value: 1.0
    tolerance: 0.15
    parts: [complexity]
