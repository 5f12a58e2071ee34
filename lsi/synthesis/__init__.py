"""From a request for a closed loop of finite extent to a checked `Design`."""
