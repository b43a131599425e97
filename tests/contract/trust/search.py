"""Generating lists of steps, and shortening one that breaks a rule."""

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.contract.trust.scenario import Breach, play

LENGTH = 30
_PRIORITIES = ("", "", " 0", " 3", " 8", " 16")
_ROUTINE = ("report", "report", "restore_link", "start", "revive", "wait 0.5", "wait 3")
_OWN_EVENTS = (
    *("reload_label", "reload_station", "reload_line", "reload_point reading", "restart"),
    *("stop", "stop lasting", "simulate", "release", "fall_silent", "wait 12", "recover"),
)


def mishaps_of(device_type):
    """All that can happen to this device, apart from what is known to break a rule."""
    every = (*_OWN_EVENTS, *device_type.mishaps)
    return [each for each in every if each not in device_type.known_faults]


def random_steps(chance, device_type):
    """Each list draws on a few mishaps only, so that they meet each other often."""
    variants = ("second_station", *device_type.variants)
    steps = [f"with {each}" for each in variants if chance.random() < 0.5]
    steps = [each for each in steps if each not in device_type.known_faults]
    mishaps = chance.sample(mishaps_of(device_type), chance.randint(3, 9))
    for step in chance.choices((*_ROUTINE, *device_type.routine, *mishaps), k=LENGTH):
        steps.append(step + chance.choice(_PRIORITIES) if step.startswith("write") else step)
    return steps


def breach_in(device_type, steps):
    try:
        play(device_type, steps)
    except Breach as breach:
        return breach
    return None


def shortened(device_type, steps, rule):
    """Leave out steps for as long as the same rule is broken."""
    size = len(steps) // 2
    while size:
        before = steps
        for start in reversed(range(0, len(steps), size)):
            fewer = steps[:start] + steps[start + size :]
            if (breach := breach_in(device_type, fewer)) and breach.rule == rule:
                steps = fewer
        size = size // 2 if size > 1 else int(steps != before)
    return steps


def search(device_type, scenarios):
    """The first steps that break a rule, with that Breach; or None."""
    found = []

    @settings(max_examples=scenarios, phases=[Phase.generate])
    @given(st.builds(random_steps, st.randoms(use_true_random=True), st.just(device_type)))
    def attempt(steps):
        if not found and (breach := breach_in(device_type, steps)):
            found.append((steps, breach))

    attempt()
    return found[0] if found else None
