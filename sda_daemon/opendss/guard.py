"""What the engine's process may still do once it runs a script: compute, read in one folder tree, and answer.

The kernel enforces it. A list of forbidden commands would not do: many properties write files too,
and a generator's model may be a library of the script's choosing.
"""

import ctypes
import errno
import mmap
import os
import resource
import struct
from contextlib import suppress

MAX_MEMORY_BYTES = 4 << 30

_HARMLESS = """
    read readv pread64 write writev lseek stat lstat fstat newfstatat statx access faccessat
    faccessat2 getcwd chdir readlink readlinkat getdents64 brk munmap mremap madvise futex sched_yield
    rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack restart_syscall alarm setitimer clock_gettime
    gettimeofday time getpid gettid getrandom exit exit_group
"""
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_NULL_DEVICE = 0  # standard input
_NEW_RULES, _ADD_RULE, _RESTRICT = 444, 445, 446  # Landlock's system calls
_READING, _BENEATH, _NO_NEW_PRIVILEGES = 0b1100, 1, 38


def confine(root: str) -> bool:
    """Refuse every other system call from here on. Raises an exception where that cannot be done.

    Traces and saved results are harmless, so a file that is opened for writing is the null device.
    Returns whether the kernel also keeps reads within `root`.
    """
    import pyseccomp as seccomp

    os.dup2(os.open(os.devnull, os.O_RDWR), _NULL_DEVICE)
    fenced = _read_only_within(root)
    for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MAX_MEMORY_BYTES)):
        with suppress(ValueError, OSError):  # it is lower already, or the service's manager holds it
            resource.setrlimit(limit, (most, most))
    calls = seccomp.SyscallFilter(seccomp.ERRNO(errno.EROFS))
    for name in _HARMLESS.split():
        with suppress(OSError):  # one that this system does not have
            calls.add_rule(seccomp.ALLOW, name)
    for name, place, forbidden in (
        ("open", 1, _WRITING),
        ("openat", 2, _WRITING),
        ("mmap", 2, mmap.PROT_EXEC),
        ("mprotect", 2, mmap.PROT_EXEC),
    ):
        calls.add_rule(seccomp.ALLOW, name, seccomp.Arg(place, seccomp.MASKED_EQ, forbidden, 0))
    for name, place in (("open", 1), ("openat", 2)):
        for flag in (os.O_WRONLY, os.O_RDWR):  # an "error" of 0 is that call's result, and it is never made
            calls.add_rule(
                seccomp.ERRNO(_NULL_DEVICE), name, seccomp.Arg(place, seccomp.MASKED_EQ, flag, flag)
            )
    calls.add_rule(seccomp.ERRNO(0), "flock")  # or one engine would keep the null device from all others
    calls.add_rule(seccomp.ERRNO(0), "close", seccomp.Arg(0, seccomp.EQ, _NULL_DEVICE))
    calls.add_rule(seccomp.ALLOW, "close", seccomp.Arg(0, seccomp.NE, _NULL_DEVICE))
    calls.load()
    return fenced


def _read_only_within(root: str) -> bool:
    libc = ctypes.CDLL(None)

    def call(*arguments: int | bytes) -> int:
        return int(libc.syscall(*(ctypes.c_long(a) if isinstance(a, int) else a for a in arguments)))

    if (rules := call(_NEW_RULES, struct.pack("=Q", _READING), 8, 0)) < 0:
        return False
    rule = struct.pack("=Qi", _READING, os.open(root, os.O_PATH))
    libc.prctl(*map(ctypes.c_ulong, (_NO_NEW_PRIVILEGES, 1, 0, 0, 0)))
    return call(_ADD_RULE, rules, _BENEATH, rule, 0) == 0 and call(_RESTRICT, rules, 0) == 0
