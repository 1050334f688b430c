_target_: line.Line
