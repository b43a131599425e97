"""Make docs/tui.svg: the browser on the running demo. Run it as python -m tools.screenshot"""

import asyncio
import re
from pathlib import Path

from kom.client import Client
from kom.config.loader import load_site
from kom.demo.run import SITE
from kom.demo.stage import Stage
from kom.service import running
from kom.tui.app import Browser

TARGET = Path(__file__).parents[1] / "docs" / "tui.svg"


async def main() -> None:
    async with Stage() as stage:
        await stage.start_simulators()
        stage.claim_port("KOM_API_PORT", 8021)
        stage.claim_port("KOM_SEDONA_PORT")
        async with running(load_site(SITE, stage.variables)) as service:
            browser, table = Browser(Client(service.url)), service.driver.table
            async with browser.run_test(size=(130, 44)):
                while len(browser.mirror.trends.get("plant.boiler1.temperature", ())) < 20:
                    await asyncio.sleep(0.1)
                await service.driver.writer.write(table.match("*.pump")[0], True, 8)
                while not browser.mirror.invalid:  # the demo's loose wire
                    await asyncio.sleep(0.1)
                await asyncio.sleep(0.6)
                picture = browser.export_screenshot(title="kom demo")
    # Without its web fonts, the picture makes no request when it is shown.
    TARGET.write_text(re.sub(r"@font-face \{.*?\}", "", picture, flags=re.DOTALL), encoding="utf-8")


if __name__ == "__main__":
    asyncio.run(main())
