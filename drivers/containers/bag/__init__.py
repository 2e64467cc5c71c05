"""ROS 1 and ROS 2 bags, and the point clouds and IMU samples in them."""
