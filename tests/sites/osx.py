"""A stand-in for OSX in its queue mode, on loopback: `python osx.py [PARTY_WITH_NO_ROUTE]`. It prints its port."""

import queue
import sys
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import grpc
from fate.arch.federation.backends.osx import osx_pb2, osx_pb2_grpc

SUCCESS, FAILURE, TIMED_OUT = "E0000000000", "E0000000500", "E0000000601"


class Osx(osx_pb2_grpc.PrivateTransferTransportServicer):
    def __init__(self):
        self._topics, self._lock = defaultdict(queue.SimpleQueue), threading.Lock()

    def push(self, request, context):
        if dict(context.invocation_metadata())["x-ptp-target-node-id"] in sys.argv[1:]:
            return osx_pb2.TransportOutbound(code=FAILURE, message="no router info")  # a normal reply, as OSX's is
        self._topic(request).put(request.payload)
        return osx_pb2.TransportOutbound(code=SUCCESS)

    def pop(self, request, context):
        while context.is_active():
            try:
                return osx_pb2.TransportOutbound(code=SUCCESS, payload=self._topic(request).get(timeout=1))
            except queue.Empty:
                continue
        return osx_pb2.TransportOutbound(code=TIMED_OUT)

    def release(self, request, context):
        return osx_pb2.TransportOutbound(code=SUCCESS)

    def _topic(self, request):
        with self._lock:
            return self._topics[request.topic]


if __name__ == "__main__":
    server = grpc.server(ThreadPoolExecutor(64), options=[("grpc.max_receive_message_length", -1)])
    osx_pb2_grpc.add_PrivateTransferTransportServicer_to_server(Osx(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination()
