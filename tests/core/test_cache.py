from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from s3shield.core.cache import Cache


class CacheTests(SynchronousTestCase):
    def setUp(self):
        self.clock = Clock()
        self.cache = Cache(self.clock, capacity=3, seconds=10)
        self.cache.put("a", 1)
        self.cache.put("b", 2)

    def test_the_least_recently_used_makes_room(self):
        self.cache.get("a")
        self.cache.put("c", 3, weight=2)
        self.assertEqual([self.cache.get(key) for key in "abc"], [1, None, 3])

    def test_use_does_not_lengthen_a_life_and_nor_does_a_clock_set_back(self):
        self.clock.advance(9)
        self.assertEqual(self.cache.get("a"), 1)
        self.clock.advance(1)
        self.assertIsNone(self.cache.get("a"))
        self.clock.rightNow = -1
        self.assertIsNone(self.cache.get("b"))

    def test_what_has_expired_does_not_linger(self):
        self.clock.advance(10)
        self.cache.put("c", 3)
        self.assertEqual(len(self.cache), 1)
        self.clock.advance(10)
        self.cache.sweep()
        self.assertEqual(len(self.cache), 0)
