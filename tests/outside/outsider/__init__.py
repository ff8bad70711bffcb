"""Another project's additions to jaxrecon, made from its public names alone."""
