"""One masquerading router in front of a slow line, with calls and a bulk transfer."""
