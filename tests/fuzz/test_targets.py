"""Keeps the fuzz targets working, without atheris."""

from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz import targets


class Targets(SynchronousTestCase):
    def test_every_seed_is_accepted(self):
        for name, target in targets().items():
            for seed in target.seeds:
                self.assertTrue(target.check(seed), f"{name}: {seed}")

    def test_seeds_cut_or_changed_in_one_place(self):
        for name, target in targets().items():
            accepted = [
                bool(target.check(changed))
                for seed in target.seeds
                for at in range(0, len(seed), len(seed) // 30 + 1)
                for changed in (seed[:at], seed[:at] + bytes([seed[at] ^ 1]) + seed[at + 1 :])
            ]
            self.assertIn(False, accepted, name)
