"""From one switch state to another, safely.

order        what an order and its steps are, and their JSON
orderer      `order_between`, the way in
transfers    runs of pairs, which `greedy` orders in compiled code
depth_first  steps between states that supply different buses
safety       what makes one step safe
"""
