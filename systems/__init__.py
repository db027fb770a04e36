"""The bundled physical systems. They use only what any plugin can use."""
