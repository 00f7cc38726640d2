from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from s3shield.core.http.batches import MAX_MEMBERS, Batches
from tests.core.http.peers import Boom

STEPS = ("decrypt", "parse", "deliver", "encrypt", "send")


class Answerer:
    def __init__(self, name, batches, steps, failing=None):
        def take(step):
            steps.append((step, name))
            if step == failing:
                raise Boom
            if step == "deliver":
                assert batches.send_later(self)

        for step in (*STEPS, "abort"):
            setattr(self, step, lambda *_, step=step: take(step))
        batches.read_soon(self)


class BatchTests(SynchronousTestCase):
    def setUp(self):
        self.clock, self.steps = Clock(), []
        self.clock.advance(1000)
        self.batches = Batches(self.clock)

    def ready(self, names, **settings):
        return [Answerer(name, self.batches, self.steps, **settings) for name in names]

    def test_all_take_each_step_together_and_leave_no_timer(self):
        first, _ = self.ready("ab")
        self.clock.advance(0)
        self.assertEqual(self.steps, [(step, name) for step in STEPS for name in "ab"])
        self.assertFalse(self.batches.send_later(first))
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_an_answer_waits_for_a_bounded_number_of_others(self):
        self.ready(range(3 * MAX_MEMBERS))
        self.clock.advance(0)
        before = self.steps[: self.steps.index(("send", 0))]
        self.assertEqual(sum(step == "deliver" for step, _ in before), MAX_MEMBERS)
        self.assertEqual(len(self.steps), 3 * MAX_MEMBERS * len(STEPS))

    def test_a_clock_that_is_set_back_holds_up_nobody(self):
        self.ready("a")
        self.clock.advance(-600)
        self.assertIn(("send", "a"), self.steps)

    def test_a_failure_ends_its_own_connection_alone(self):
        for step in STEPS:
            self.steps.clear()
            self.ready("a", failing=step)
            self.ready("b")
            self.clock.advance(0)
            self.assertEqual([step for step, name in self.steps if name == "b"], list(STEPS))
            self.assertIn(("abort", "a"), self.steps)
            self.assertEqual(len(self.flushLoggedErrors(Boom)), 1)
