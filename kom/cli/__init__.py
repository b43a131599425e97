"""The `kom` command. Only the commands that load a site import aiohttp, pydantic or asyncio."""
