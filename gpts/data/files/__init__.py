"""Files in and out: `read` gives any usual file as a long frame, and `write` saves a frame atomically."""

from gpts.data.files.parquet import open_parquet
from gpts.data.files.reading import read, read_keyed
from gpts.data.files.roles import Roles, find_roles
from gpts.data.files.writing import check_writable, write, writer

__all__ = ["Roles", "check_writable", "find_roles", "open_parquet", "read", "read_keyed", "write", "writer"]
