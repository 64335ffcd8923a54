"""Which generator a seed goes to.

Odd seeds from 10,000 on are systems. From 10,000,000 on, every fifth seed is a transition. From
30,000,000 on, the seed after each of those is one too, of a textbook's model.
"""

from adversary import generator, system_generator
from adversary.system import System
from adversary.transitions import families, textbook

FAMILIES = [*generator.FAMILIES, *system_generator.FAMILIES, *families.FAMILIES, *textbook.FAMILIES]
FIRST_SYSTEM, FIRST_TRANSITION, FIRST_TEXTBOOK = 10_000, 10_000_000, 30_000_000


def is_transition(seed):
    return seed >= FIRST_TRANSITION and seed % 5 <= (seed >= FIRST_TEXTBOOK)


def generate(seed):
    if is_transition(seed):
        return families.generate(seed, (textbook if seed % 5 else families).FAMILIES)
    return (system_generator if seed >= FIRST_SYSTEM and seed % 2 else generator).generate(seed)


def guess(case, dice):
    return (system_generator if isinstance(case, System) else generator).guess(case, dice)
