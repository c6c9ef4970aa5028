"""HS3, the HEP Statistics Serialization Standard: as it is defined, and as ROOT writes it."""
