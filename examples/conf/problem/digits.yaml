_target_: digits.Digits
hidden: 16

# Optional: this problem's defaults for other keys.
recipe:
  epochs: 20
  learning_rate: {dan: 0.02, adam: 0.01, sgd: 0.3}
