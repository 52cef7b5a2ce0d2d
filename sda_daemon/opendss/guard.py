"""What the engine's process may still do once it runs a script: compute, read, and answer.

The kernel enforces it. A list of forbidden commands would not do: many properties write files too,
and a generator's model may be a library of the script's choosing.
"""

import errno
import mmap
import os
import resource
from contextlib import suppress

MAX_MEMORY_BYTES = 4 << 30

_HARMLESS = """
    read readv pread64 write writev lseek close flock stat lstat fstat newfstatat statx access faccessat
    faccessat2 getcwd chdir readlink readlinkat getdents64 brk munmap mremap madvise futex sched_yield
    rt_sigaction rt_sigprocmask rt_sigreturn sigaltstack restart_syscall alarm setitimer clock_gettime
    gettimeofday time getpid gettid getrandom exit exit_group
"""
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND


def confine() -> None:
    """Refuse every other system call from here on. Raises an exception where that cannot be done."""
    import pyseccomp as seccomp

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
    calls.load()
