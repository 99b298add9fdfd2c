"""Files in and out: `read` gives any usual file as a long frame, and `write` saves a frame atomically."""

from gpts.io.parquet import open_parquet
from gpts.io.reading import read, read_keyed
from gpts.io.roles import Roles, find_roles
from gpts.io.writing import check_writable, write, writer

__all__ = ["Roles", "check_writable", "find_roles", "open_parquet", "read", "read_keyed", "write", "writer"]
