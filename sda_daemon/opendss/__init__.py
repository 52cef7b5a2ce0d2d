"""OpenDSS's engine in a process of its own, which can write no file and start no program.

process      starts it, asks it and ends it. It is the only module here that the rest of sda calls
__main__     that process: it puts on the `guard`, and then answers for one `session`
description  the circuit as the engine has built it, and `limits` those that the script states
"""
