"""ROS 2 without a ROS install: the topics that are published and read, and DDS."""
