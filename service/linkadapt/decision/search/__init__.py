"""The search over a group's modulation orders: one loop, and three ways to steer it."""
