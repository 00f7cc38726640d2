"""The server, byte by byte, on a simulated socket and clock."""

import re

from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.logger import capturedLogs
from twisted.trial.unittest import SynchronousTestCase

from s3shield.core.http.messages import BytesBody, ClientGone, Response
from s3shield.core.http.outgoing import InvalidHead, WrongLength
from s3shield.core.http.server import HttpLimits, HttpServer
from tests.core.http.peers import Boom, ScriptedBody, Wire, describe, refuse, start

GET = b"GET / HTTP/1.1\r\nHost: h\r\n\r\n"
PUT = b"PUT / HTTP/1.1\r\nHost: h\r\n"
DATE = b"Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n"
LIMITS = HttpLimits()


def statuses(data):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3}) ", data)]


class ServerCase(SynchronousTestCase):
    def setUp(self):
        self.clock = Clock()
        self.wires = []
        self.requests = []
        self.answers = []
        self.finished = []

    def tearDown(self):
        for wire in self.wires:
            wire.loseConnection()
        self.clock.advance(0)
        self.assertEqual(self.clock.getDelayedCalls(), [])

    async def by_hand(self, request):
        self.requests.append(request)
        self.answers.append(Deferred())
        return await self.answers[-1]

    def answer(self, body=None, status=200, headers=None):
        response = Response(status, headers or {}, body or BytesBody())
        response.on_finish = lambda *outcome: self.finished.append(outcome)
        self.answers.pop(0).callback(response)

    def connect(self, handle=None, **limits):
        self.server = HttpServer(self.clock, handle or self.by_hand, refuse, HttpLimits(**limits))
        return self.another()

    def another(self):
        self.wires.append(Wire(self.clock, self.server.buildProtocol(None)))
        return self.wires[-1]

    def wait(self, seconds):
        self.clock.pump([1] * int(seconds))


class RequestTests(ServerCase):
    def test_head(self):
        self.connect().send(
            b"GET /a/../%2f//|{?x=+&x HTTP/1.1\r\n"
            b"Host: h\r\nX-A: 1 \r\nEmpty:\r\nx-a:\t\xe9\xa0\r\n\r\n"
        )
        [request] = self.requests
        self.assertEqual(request.target, "/a/../%2f//|{?x=+&x")
        self.assertEqual(request.headers, {"host": "h", "x-a": "1,\xe9\xa0", "empty": ""})
        self.assertEqual((request.peer, request.secure), ("192.168.1.1", False))
        self.assertEqual(request.body.length, 0)

    @given(st.integers(1, 400))
    def test_pipeline_cut_anywhere(self, size):
        upgrade = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n"
        stream = b"".join(
            [
                PUT + b"Content-Length: 3\r\n\r\none",
                PUT + upgrade + b"Content-Length: 3\r\n\r\ntwo",
                PUT + upgrade + b"Transfer-Encoding: chunked\r\n\r\n5\r\nthree\r\n0\r\n\r\n",
                PUT + upgrade + b"\r\n",
                PUT
                + b"Transfer-Encoding: Chunked\r\n\r\n2;x\r\nfi\r\n2\r\nve\r\n0\r\nT: 1\r\n\r\n",
            ]
        )
        wire = self.connect(describe)
        for offset in range(0, len(stream), size):
            wire.send(stream[offset : offset + size])
        bodies = re.findall(rb"PUT / ([a-z]*)", wire.take())
        self.assertEqual(bodies, [b"one", b"two", b"three", b"", b"five"])

    def test_trailers_do_not_become_headers(self):
        self.connect().send(PUT + b"Transfer-Encoding: chunked\r\n\r\n0\r\nx-amz-acl: a\r\n\r\n")
        self.assertEqual(list(self.requests[0].headers), ["host", "transfer-encoding"])
        self.assertIsNone(self.requests[0].body.length)

    def test_refusals(self):
        for data, status in [
            (PUT + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
            (PUT + b"Transfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n", 400),
            (PUT + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400),
            (PUT + b"Content-Length: +1\r\n\r\n", 400),
            (PUT + b"Content-Length:\r\n\r\n", 400),
            (PUT + b"Content-Length: " + b"9" * 30 + b"\r\n\r\n", 400),
            (PUT + b"Content-Length : 1\r\n\r\n", 400),
            (PUT + b"Transfer-Encoding: gzip, chunked\r\n\r\n", 400),
            (PUT + b"Transfer-Encoding: identity\r\n\r\n", 400),
            (PUT + b"Transfer-Encoding:\r\n\r\n", 400),
            (PUT + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
            (PUT + b"Host: other\r\n\r\n", 400),
            (PUT + b"A: b\r\n folded\r\n\r\n", 400),
            (PUT + b"A: b\nC: d\r\n\r\n", 400),
            (PUT + b"A: \0\r\n\r\n", 400),
            (b"PUT / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
            (b"\x16\x03\x01\x02\x00", 400),
            (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
            (b"GET /\xc3\xa9 HTTP/1.1\r\n\r\n", 400),
            (b"GET / HTTP/2.0\r\n\r\n", 505),
            (b"GET /" + b"a" * 70_000, 414),
            (PUT + b"A: " + b"a" * 70_000, 431),
            (PUT + b"A: " + b"a" * 70_000 + b"\r\n\r\n", 431),
            (PUT + b"A:\r\n" * 20_000 + b"\r\n", 431),
        ]:
            answer = self.connect().send(data).send(GET).take()
            self.assertEqual(statuses(answer), [status], data[:80])
            self.assertIn(b"Connection: close", answer)
        self.assertEqual(self.requests, [])

    def test_endless_trailer_or_extension_fails_the_body(self):
        for opening in (b"0\r\nT: ", b"1;"):
            wire = self.connect(describe).send(PUT + b"Transfer-Encoding: chunked\r\n\r\n")
            self.assertEqual(statuses(wire.send(opening + b"a" * 70_000).take()), [431])

    def test_bad_request_waits_its_turn(self):
        wire = self.connect().send(GET + b"nonsense\r\n")
        self.assertEqual(wire.value(), b"")
        self.answer()
        self.assertEqual(statuses(wire.take()), [200, 400])

    def test_pipeline_is_bounded(self):
        wire = self.connect(pipelined_requests=3).send(GET * 100)
        self.assertTrue(wire.paused)
        for count in (1, 2, 3):
            self.assertEqual(len(self.requests), count)
            self.answer()
        self.assertEqual(statuses(wire.value()), [200] * 3)
        self.assertIn(b"Connection: close", wire.value())

    def test_unread_body_pauses_the_socket(self):
        wire = self.connect().send(PUT + b"Content-Length: 999999\r\n\r\n" + bytes(100_000))
        self.assertTrue(wire.paused)
        self.assertEqual(self.successResultOf(self.requests[0].body.read()), bytes(100_000))
        self.assertFalse(wire.paused)

    def test_cut_body_raises(self):
        for cut in (
            Wire.loseConnection,
            lambda wire: wire.protocol.readConnectionLost(),
            lambda wire: wire.send(b"not a size\r\n"),
        ):
            wire = self.connect().send(PUT + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
            reading = start(self.requests[-1].body.read_all(10))
            self.assertNoResult(reading)
            cut(wire)
            self.failureResultOf(reading, ClientGone)
            self.failureResultOf(self.requests[-1].body.read(), ClientGone)

    def test_half_closed_client_is_answered(self):
        wire = self.connect().send(GET)
        wire.protocol.readConnectionLost()
        self.answer()
        self.assertEqual((statuses(wire.take()), wire.connected), ([200], False))

    def test_continue_comes_at_the_first_read(self):
        wire = self.connect().send(PUT + b"Expect: 100-Continue\r\nContent-Length: 1\r\n\r\n")
        self.assertEqual(wire.take(), b"")
        reading = start(self.requests[0].body.read())
        self.assertEqual(wire.take(), b"HTTP/1.1 100 Continue\r\n\r\n")
        wire.send(b"a")
        self.assertEqual(self.successResultOf(reading), b"a")
        self.answer()
        self.assertEqual(statuses(wire.take()), [200])

    def test_unanswered_expect_closes_unless_there_is_no_body(self):
        for length, expected, closes in [(1, [403], True), (0, [100, 403], False)]:
            wire = self.connect()
            wire.send(PUT + b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % length)
            self.answer(status=403)
            self.assertEqual(statuses(wire.value()), expected)
            self.assertEqual(b"Connection: close" in wire.value(), closes)


class ResponseTests(ServerCase):
    def test_spelling_and_framing(self):
        wire = self.connect().send(GET)
        headers = {"etag": "e", "content-type": "t", "x-amz-meta-a": "\xe9"}
        stale = {"content-length": "9", "transfer-encoding": "chunked", "connection": "keep-alive"}
        self.answer(BytesBody(b"hi"), headers=headers | stale)
        self.assertEqual(
            wire.take(),
            b"HTTP/1.1 200 OK\r\nETag: e\r\nContent-Type: t\r\nx-amz-meta-a: \xe9\r\n"
            b"%bContent-Length: 2\r\n\r\nhi" % DATE,
        )
        self.assertEqual(self.finished, [(2, None)])

    def test_framing_by_method_status_and_version(self):
        alive = b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
        for request, status, length, ending in [
            (GET, 200, None, b"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"),
            (GET, 204, 2, b"\r\n"),
            (GET, 304, None, b"\r\n"),
            (b"HEAD / HTTP/1.1\r\n\r\n", 200, 2, b"Content-Length: 7\r\n\r\n"),
            (
                b"GET / HTTP/1.0\r\n\r\n",
                200,
                2,
                b"Connection: close\r\nContent-Length: 2\r\n\r\nhi",
            ),
            (alive, 200, 2, b"Connection: keep-alive\r\nContent-Length: 2\r\n\r\nhi"),
            (alive, 200, None, b"Connection: close\r\n\r\nhi"),
        ]:
            wire = self.connect().send(request)
            body = ScriptedBody(length, b"hi", b"")
            self.answer(body, status, {"content-length": "7"})
            self.assertEqual(wire.take().partition(DATE)[2], ending)
            self.assertTrue(body.closed)

    def test_last_bytes_wait_for_the_clean_end(self):
        for length, script, held in [(4, [b"ab", b"cd"], b"cd"), (0, [], b"HTTP/1.1 200")]:
            wire = self.connect().send(GET)
            body = ScriptedBody(length, *script)
            self.answer(body)
            self.assertNotIn(held, wire.take())
            body.add(b"")
            self.assertIn(held, wire.take())

    def test_bad_body_breaks_the_connection(self):
        for length, script, sent, failure in [
            (4, [b"ab", b"cd", Boom()], b"ab", Boom),
            (4, [b"ab", b""], b"ab", WrongLength),
            (4, [b"ab", b"cde"], b"ab", WrongLength),
            (4, [b"ab", b"cd", b"e"], b"ab", WrongLength),
            (None, [b"ab", Boom()], b"2\r\nab\r\n", Boom),
            (4, [Boom()], None, Boom),
            (0, [Boom()], None, Boom),
            (0, [b"a"], None, WrongLength),
        ]:
            wire = self.connect().send(GET)
            body = ScriptedBody(length, *script)
            self.answer(body)
            self.assertEqual(wire.value().partition(b"\r\n\r\n")[2] if wire.value() else None, sent)
            self.assertTrue(wire.aborted and body.closed)
            [(count, error)] = self.finished
            self.finished.clear()
            self.assertEqual((count, type(error)), (2 if sent else 0, failure))

    def test_unsafe_headers_become_a_500(self):
        for headers in [
            {"a": "b\r\nsecret: d"},
            {"a": "secret\n"},
            {"a\r\nsecret": "b"},
            {"a": "secret\u20ac"},
            {"Content-Length": "5"},
        ]:
            wire = self.connect().send(GET)
            with capturedLogs() as events:
                self.answer(headers=headers)
            self.assertEqual(statuses(wire.value()), [500])
            self.assertNotIn("secret", f"{wire.value()}{events}")
            self.assertIsInstance(self.finished.pop()[1], InvalidHead)

    def test_failing_handler_is_a_500(self):
        wire = self.connect().send(GET)
        self.answers.pop().errback(Boom())
        self.assertEqual(statuses(wire.take()), [500])
        self.assertEqual(len(self.flushLoggedErrors(Boom)), 1)

    def test_full_socket_stops_reading_the_body(self):
        wire = self.connect().send(GET)
        body = ScriptedBody(None, b"a")
        self.answer(body)
        wire.producer.pauseProducing()
        body.add(b"b", b"c", b"")
        self.assertEqual(body.reads, 2)
        wire.producer.resumeProducing()
        self.assertEqual(self.finished, [(3, None)])

    def test_client_leaves_while_the_handler_works(self):
        self.connect().send(GET).loseConnection()
        self.assertEqual(len(self.server.connections), 1)
        body = ScriptedBody(5)
        self.answer(body)
        self.assertEqual((body.closed, body.reads, self.server.connections), (True, 0, set()))
        self.assertIsInstance(self.finished[0][1], ClientGone)

    def test_client_leaves_while_the_body_is_awaited(self):
        wire = self.connect().send(GET)
        body = ScriptedBody(5, b"a")
        self.answer(body)
        wire.loseConnection()
        self.assertTrue(body.closed)
        body.add(Boom())
        self.assertIsInstance(self.finished[0][1], ClientGone)


class TimeTests(ServerCase):
    def test_silent_connection(self):
        wire = self.connect()
        self.wait(LIMITS.header_seconds)
        self.assertEqual((wire.connected, wire.value()), (False, b""))

    def test_trickled_head(self):
        wire = self.connect(describe).send(GET)
        self.wait(LIMITS.idle_seconds - 1)
        wire.send(PUT + b"A: ")
        for _ in range(int(LIMITS.header_seconds)):
            self.assertEqual(statuses(wire.send(b"a").value()), [200])
            self.wait(1)
        self.assertEqual(statuses(wire.value()), [200, 408])

    def test_blank_lines_do_not_keep_a_connection(self):
        wire = self.connect(describe).send(GET)
        self.wait(LIMITS.idle_seconds - 1)
        self.assertTrue(wire.send(b"\r\n").connected)
        self.wait(1)
        self.assertFalse(wire.connected)

    def test_our_own_time_is_not_counted(self):
        wire = self.connect().send(PUT + b"Content-Length: 1\r\n\r\n")
        self.wait(1000)
        reading = start(self.requests[0].body.read_all(1))
        self.wait(LIMITS.idle_seconds - 1)
        wire.send(b"a")
        self.assertEqual(self.successResultOf(reading), b"a")
        self.wait(1000)
        body = ScriptedBody(2, b"a")
        self.answer(body)
        self.wait(1000)
        body.add(b"b", b"")
        self.assertEqual(self.finished, [(2, None)])

    def test_slow_upload_lives_and_a_stalled_one_does_not(self):
        wire = self.connect(describe).send(PUT + b"Content-Length: 9\r\n\r\n")
        for _ in range(5):
            self.wait(LIMITS.idle_seconds - 1)
            self.assertEqual(wire.send(b"a").value(), b"")
        self.wait(LIMITS.idle_seconds)
        self.assertEqual(statuses(wire.value()), [408])

    def test_stalled_reader(self):
        wire = self.connect().send(GET)
        body = ScriptedBody(None)
        self.answer(body)
        wire.producer.pauseProducing()
        body.add(b"a")
        self.wait(LIMITS.idle_seconds - 1)
        self.assertFalse(wire.aborted)
        self.wait(1)
        self.assertTrue(wire.aborted and body.closed)

    def test_lingering_is_bounded(self):
        busy = self.connect().send(PUT + b"Content-Length: 999999\r\n\r\n" + bytes(100_000))
        quiet = self.another().send(PUT + b"Content-Length: 9\r\n\r\n")
        self.answer(status=403)
        self.answer(status=403)
        for second in range(int(LIMITS.linger_seconds)):
            self.assertEqual((busy.connected, busy.paused), (True, False))
            self.assertEqual(quiet.connected, second < 5)
            busy.send(GET)
            self.wait(1)
        self.assertEqual((busy.connected, statuses(busy.value())), (False, [403]))


class CapacityTests(ServerCase):
    def test_connection_limit(self):
        first = self.connect(describe, connections=1)
        self.assertEqual(statuses(self.another().send(GET).take()), [503])
        for _ in range(63):
            self.another()
        self.assertIsNone(self.server.buildProtocol(None))
        self.assertEqual(statuses(first.send(GET).take()), [200])
        for wire in self.wires:
            wire.loseConnection()
        self.assertEqual(statuses(self.another().send(GET).take()), [200])

    def test_limits_are_positive(self):
        self.assertIn(
            "idle-seconds", str(self.assertRaises(ValueError, HttpLimits, idle_seconds=0))
        )

    def test_drain(self):
        idle, busy = self.connect(), self.another().send(GET)
        draining = start(self.server.drain(10))
        self.assertEqual((idle.connected, busy.connected), (False, True))
        self.answer()
        self.assertIn(b"Connection: close", busy.value())
        self.assertNoResult(draining)
        busy.protocol.readConnectionLost()
        self.successResultOf(draining)

    def test_drain_breaks_off_stragglers(self):
        wire = self.connect().send(GET)
        draining = start(self.server.drain(10))
        self.wait(10)
        self.successResultOf(draining)
        self.assertTrue(wire.aborted)
        self.answer()
        self.assertEqual(self.server.connections, set())
