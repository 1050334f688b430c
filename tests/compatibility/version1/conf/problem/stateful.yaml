_target_: stateful.Stateful
pause: 0.0
fault: none
