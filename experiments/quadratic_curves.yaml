title: Curves on the quadratic
order: 2

figures:
  - name: quadratic_curves
    caption: >-
      The four best methods under each noise model, each at its best step size, by step as in the
      paper and by cost. The exact diagonal and the dense Hessian cost 100 products a step.
    panels:
      - {part: quadratic_stated, column: objective, best: 4, axis: step}
      - {part: quadratic_released, column: objective, best: 4, axis: step}
      - {part: quadratic_stated, column: objective, best: 4, log_x: true}
      - {part: quadratic_released, column: objective, best: 4, log_x: true}
