"""The search that gives every filter of the ocean's comparison the same number of trials."""

from drivers.papers import ocean_budget


def test_the_search_walks_to_a_distant_minimum_and_repeats_no_trial():
    tried = []

    def error(words):
        tried.append(words)
        radius, forgetting = (float(word.partition("=")[2]) for word in words.split())
        return abs(radius - 500) / 100 + abs(forgetting - 0.9)

    found = ocean_budget.search("radius=200 forgetting=0.86", error)
    assert len(tried) == len(found) == ocean_budget.TRIALS
    assert min(found, key=found.get) == "radius=500 forgetting=0.9"
