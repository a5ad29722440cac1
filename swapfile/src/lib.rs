//! A file-backed store for pages of memory.
