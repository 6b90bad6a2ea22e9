"""A process that speaks omc's ZeroMQ protocol on loopback, and compiles nothing.

`script.json` in its installation folder says how it behaves. It notes each request and each
process of its own in that folder, for the tests to read.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HOME = Path(sys.argv[1])
SCRIPT = json.loads((HOME / "script.json").read_text())
STRING = r'"((?:[^"\\]|\\.)*)"'

RECORD = """record OpenModelica.Scripting.ErrorMessage
    info = record OpenModelica.Scripting.SourceInfo
    filename = "{file}",
    readonly = false,
    lineStart = {line},
    columnStart = 3,
    lineEnd = {line},
    columnEnd = 20
end OpenModelica.Scripting.SourceInfo;,
    message = "{text}",
    kind = .OpenModelica.Scripting.ErrorKind.translation,
    level = .OpenModelica.Scripting.ErrorLevel.{level},
    id = 3
end OpenModelica.Scripting.ErrorMessage;"""


def note(name, value):
    with (HOME / name).open("a") as file:
        file.write(json.dumps(value) + "\n")


def only_string(request):
    """The one argument of a call, read as Modelica reads a string."""
    return re.sub(r"\\(.)", r"\1", re.fullmatch(rf"\w+\({STRING}\)", request)[1])


def work(function, request):
    if function == "cd":
        os.chdir(only_string(request))
        return json.dumps(str(Path.cwd()))
    if function == "loadFile":
        note("loaded", only_string(request))
        return "true" if Path(only_string(request)).is_file() else "false"
    if function == "buildModelFMU":
        target = Path(re.search(f"fileNamePrefix={STRING}", request)[1] + ".fmu").absolute()
        target.with_suffix(".fmutmp").mkdir()
        shutil.copy(SCRIPT["fmu"], target)
        return json.dumps(str(target))
    return "true"


def start_compiler():
    compiler = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(120)"])
    note("processes", compiler.pid)


def misbehave(action):
    if action in ("hang", "crash"):
        start_compiler()
        if action == "crash":
            print("Stack overflow detected", flush=True)
            os._exit(139)
        note("hanging", True)
        time.sleep(120)


def serve():
    import zmq

    note("processes", os.getpid())
    note("processes", os.getppid())
    misbehave(SCRIPT.get("start"))
    socket = zmq.Context().socket(zmq.REP)
    socket.setsockopt(zmq.RCVTIMEO, 120_000)
    port = socket.bind_to_random_port("tcp://127.0.0.1")
    suffix = sys.argv[-1].removeprefix("-z=")
    port_file = Path(tempfile.gettempdir(), f"openmodelica.nobody.port.{suffix}")
    port_file.write_text(f"tcp://127.0.0.1:{port}")
    print(f"Created ZeroMQ Server.\nDumped server port in file: {port_file}", end="", flush=True)

    pending = []
    while (request := socket.recv_string()) != "quit()":
        function = request.partition("(")[0]
        if function == "getMessagesStringInternal":
            newest_first = ",".join(RECORD.format_map(message) for message in reversed(pending))
            reply, pending = f"{{{newest_first}}}", []
        else:
            note("requests", request)
            step = SCRIPT.get(function, {})
            misbehave(step.get("action"))
            pending += step.get("messages", [])
            reply = step["reply"] if "reply" in step else work(function, request)
        socket.send_string(reply + "\n")


if "--version" in sys.argv:
    print(SCRIPT["version"])
elif "--interactive=zmq" in sys.argv:
    serve()
