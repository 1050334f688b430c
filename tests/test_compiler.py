import copy
import dataclasses

import pandas as pd

from hessavg.training.loop import Trainer
from tests.training.helpers import complete, trainer_of


def test_a_problems_options_reach_xla_and_unknown_ones_are_left_out(tmp_path, x64):
    # No other test has this batch size, so the step is not in the compilation cache.
    plain = trainer_of("optimizer=sgd", "epochs=1", "sampling.batch_size=173")
    problem = copy.copy(plain.task.problem)
    problem.xla_cpu_options = {"xla_dump_to": str(tmp_path), "xla_no_such_option": True}
    history = complete(Trainer(dataclasses.replace(plain.task, problem=problem)))
    assert list(tmp_path.glob("*jit_steps*"))
    pd.testing.assert_frame_equal(history, complete(plain))
