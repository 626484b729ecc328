//! How files land in the output folder.
