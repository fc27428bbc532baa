"""`finish` and `priced` with the battery hidden from them, to measure what heeding it is worth.

whittle-edge compare --battery-j 0.05,0.3 --policies finish,examples/battery_blind.py:blind_finish
"""

from dataclasses import replace

from whittle_common.policies import builtin
from whittle_edge import policy


@policy("blind_finish", like="finish", per_user=True)
def blind_finish(tasks):
    return builtin.finish(replace(tasks, charge_mj=None))


@policy("blind_priced", like="priced", per_user=True)
def blind_priced(tasks):
    return builtin.priced(replace(tasks, charge_mj=None))
