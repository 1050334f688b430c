_target_: shifted.Shifted
shift: 0.0
