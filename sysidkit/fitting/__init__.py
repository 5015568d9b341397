"""What every identifier needs, and the calls that run one."""
