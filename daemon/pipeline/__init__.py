"""The one path from any source to jobs, poses and faults. It reads no clock."""
