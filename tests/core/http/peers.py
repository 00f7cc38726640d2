"""Bodies, handlers and a simulated socket for the tests of the HTTP layer."""

from twisted.internet.defer import Deferred, DeferredQueue
from twisted.internet.error import ConnectionLost
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure

from s3shield.core.http.messages import Body, BytesBody, Response


class Boom(Exception):
    pass


class ScriptedBody(Body):
    """Gives the pieces, or raises the exceptions, it is handed; and waits when it has none."""

    def __init__(self, length, *script):
        self.length = length
        self.closed = False
        self.reads = 0
        self._queue = DeferredQueue()
        self.add(*script)

    def add(self, *script):
        for step in script:
            self._queue.put([step])

    async def read(self):
        self.reads += 1
        [step] = await self._queue.get()
        if isinstance(step, Exception):
            raise step
        return step

    def close(self):
        self.closed = True


class Wire(StringTransport):
    """A transport that tells its protocol when it is closed."""

    aborted = False

    def __init__(self, clock, protocol):
        super().__init__(lenient=True)
        self.clock = clock
        self.protocol = protocol
        protocol.makeConnection(self)

    def send(self, data):
        self.protocol.dataReceived(data)
        return self

    def take(self):
        data = self.value()
        self.clear()
        return data

    @property
    def paused(self):
        return self.producerState == "paused"

    def loseConnection(self):
        if self.connected:
            self.connected = False
            self.protocol.connectionLost(Failure(ConnectionLost()))

    def abortConnection(self):
        # As on a socket, the protocol hears of it only after the call has returned.
        self.aborted = True
        self.clock.callLater(0, self.loseConnection)


def refuse(status, message):
    return Response(status, {}, BytesBody(message.encode()))


async def describe(request):
    """Answers with the method, target and body that it got."""
    body = await request.body.read_all(1 << 30)
    line = f"{request.method} {request.target} ".encode("latin-1")
    return Response(200, {}, BytesBody(line + body))


def start(coroutine):
    return Deferred.fromCoroutine(coroutine)
