defaults:
  - cifar10
  - _self_

classes: 100
