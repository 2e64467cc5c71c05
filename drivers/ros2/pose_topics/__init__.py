"""A pose as ROS 2 messages, for the daemon and for the relay in `__main__`.

The relay runs in ROS's own Python. So this folder imports nothing from planefix, needs no library
but pyproj for a grid, and keeps to Python 3.10.
"""
