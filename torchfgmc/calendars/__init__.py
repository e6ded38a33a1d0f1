"""Dates, schedules, delivery periods and what varies with them."""

from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.payments import PaymentLag
from torchfgmc.calendars.profiles import Profile
from torchfgmc.calendars.schedule import Schedule
from torchfgmc.calendars.timeline import Timeline, year_fractions

__all__ = ["Calendar", "PaymentLag", "Profile", "Schedule", "Timeline", "year_fractions"]
