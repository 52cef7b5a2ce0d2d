"""From one switch state to another, safely.

order          what an order and its steps are, and their JSON
orderer        `order_between`, the way in
transfers      runs of pairs, which `greedy` orders in compiled code
depth_first    steps by which buses gain or lose their supply
disconnectors  how one is made dead, so that it may move
safety         what makes one step safe
"""
