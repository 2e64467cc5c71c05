"""TFMessage for an rclpy that has no tf2_msgs: String's type support, under that name.

It serves only for raw messages, which rclpy passes on without reading them.
"""

import ctypes
import sys

from std_msgs.msg import String as TFMessage

_library = ctypes.CDLL(f"{sys.prefix}/lib/libstd_msgs__rosidl_typesupport_fastrtps_c.so")
_handle = (
    _library.rosidl_typesupport_fastrtps_c__get_message_type_support_handle__std_msgs__msg__String
)
_handle.restype = ctypes.POINTER(ctypes.c_void_p)
_NAMES = b"tf2_msgs::msg", b"TFMessage"
_fields = ctypes.cast(_handle()[1], ctypes.POINTER(ctypes.c_char_p))
_fields[0], _fields[1] = _NAMES

__all__ = ["TFMessage"]
