"""Containers of messages: each lists its topics, then gives their raw messages in the order of recording."""
