from livissfm_ros.cli import main

main()
