"""Which generator a seed goes to.

Odd seeds from 10,000 on are systems. From 10,000,000 on, every fifth seed is a transition.
"""

from adversary import generator, system_generator
from adversary.system import System
from adversary.transitions import families

FAMILIES = [*generator.FAMILIES, *system_generator.FAMILIES, *families.FAMILIES]
FIRST_SYSTEM, FIRST_TRANSITION = 10_000, 10_000_000


def is_transition(seed):
    return seed >= FIRST_TRANSITION and seed % 5 == 0


def generate(seed):
    if is_transition(seed):
        return families.generate(seed)
    return (system_generator if seed >= FIRST_SYSTEM and seed % 2 else generator).generate(seed)


def guess(case, dice):
    return (system_generator if isinstance(case, System) else generator).guess(case, dice)
