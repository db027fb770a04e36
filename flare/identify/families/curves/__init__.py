"""Linear modes behind fitted curves of the inputs."""
