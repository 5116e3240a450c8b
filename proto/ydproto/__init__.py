"""Messages, byte layouts, enumerations and error numbers. Internal, except the .proto files."""
