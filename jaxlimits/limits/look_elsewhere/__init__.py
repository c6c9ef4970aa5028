"""The look-elsewhere effect: from a local significance to a global one."""
