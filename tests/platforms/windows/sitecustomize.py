"""Make lilan's own modules see Python as it is on Windows, when this folder is on PYTHONPATH.

They find `sys.platform == "win32"`, and none of the modules and functions that Python has only on Unix. Libraries still
see the real system, since their own code for Windows could not run here.
"""

import builtins
import os
import select
import signal
import socket
import sys
import types

UNIX_MODULES = {"fcntl", "grp", "pty", "pwd", "readline", "resource", "syslog", "termios", "tty"}
UNIX_NAMES = {
    os: "fork forkpty register_at_fork setsid setpgid setpgrp getpgid getpgrp killpg getuid geteuid getgid nice uname "
    "sched_getaffinity sched_setaffinity sysconf getloadavg statvfs mkfifo pread pwrite fchmod chown wait wait4 "
    "WNOHANG O_NONBLOCK O_CLOEXEC O_DIRECTORY pidfd_open",
    signal: "SIGKILL SIGHUP SIGALRM SIGUSR1 SIGUSR2 SIGPIPE SIGCHLD SIGQUIT SIGSTOP SIGCONT SIGXCPU SIGBUS alarm "
    "setitimer pause pthread_kill pthread_sigmask",
    select: "poll epoll POLLIN",
    socket: "AF_UNIX",
}


def is_lilans(namespace):
    return str(namespace.get("__name__")).partition(".")[0] in ("lilan", "data_gen")


def seen_by_lilan(name, value=None):
    """Return a property that gives lilan this value, or hides the attribute from it if there is no value."""

    def read(module):
        if not is_lilans(sys._getframe(1).f_globals) and name in vars(module):
            return vars(module)[name]
        if value is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return value

    return property(read, lambda module, new: vars(module).update({name: new}))


def import_as_on_windows(name, globals=None, locals=None, fromlist=(), level=0, real_import=builtins.__import__):
    if name in UNIX_MODULES and is_lilans(globals or {}):
        raise ModuleNotFoundError(f"No module named {name!r}")
    return real_import(name, globals, locals, fromlist, level)


for module, names in UNIX_NAMES.items():
    module.__class__ = type("WindowsModule", (types.ModuleType,), {name: seen_by_lilan(name) for name in names.split()})
sys.__class__ = type("WindowsModule", (types.ModuleType,), {"platform": seen_by_lilan("platform", "win32")})
builtins.__import__ = import_as_on_windows
