"""The key journal: a second copy of every envelope, in the config bucket. See docs/journal.md."""

from s3shield.journal.writer import Journal, JournalConfig

__all__ = ["Journal", "JournalConfig"]
