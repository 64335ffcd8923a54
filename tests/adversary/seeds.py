"""Which generator a seed goes to: odd seeds from 10,000 on are systems."""

from adversary import generator, system_generator
from adversary.system import System

FAMILIES = [*generator.FAMILIES, *system_generator.FAMILIES]
FIRST_SYSTEM = 10_000


def generate(seed):
    return (system_generator if seed >= FIRST_SYSTEM and seed % 2 else generator).generate(seed)


def guess(case, dice):
    return (system_generator if isinstance(case, System) else generator).guess(case, dice)
