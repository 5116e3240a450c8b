"""The Chinese names of exchanges and products. The first of each is the usual one."""

# An exchange's place here is its number, so new ones go at the end.
EXCHANGE_NAMES = {
    "SHFE": ("上期所", "上海期货交易所"),
    "DCE": ("大商所", "大连商品交易所"),
    "CZCE": ("郑商所", "郑州商品交易所"),
    "CFFEX": ("中金所", "中国金融期货交易所"),
    "INE": ("能源中心", "上期能源", "上海国际能源交易中心"),
    "GFEX": ("广期所", "广州期货交易所"),
    "SSE": ("上交所", "上海证券交易所"),
    "SZSE": ("深交所", "深圳证券交易所"),
}

# Products as the exchanges' reports name them.
_PRODUCTS = """
    cu 铜 沪铜 阴极铜, bc 铜(BC) 国际铜, al 铝 沪铝, zn 锌 沪锌, pb 铅 沪铅, ni 镍 沪镍, sn 锡 沪锡,
    ao 氧化铝, ad 铸造铝合金, au 黄金 沪金, ag 白银 沪银, rb 螺纹钢 螺纹, wr 线材, hc 热轧卷板 热卷,
    ss 不锈钢, sc 原油, lu 低硫燃料油, fu 燃料油, bu 石油沥青 沥青, br 丁二烯橡胶 合成橡胶,
    ru 天然橡胶 橡胶, nr 20号胶, sp 纸浆, op 胶版印刷纸, ec 集运指数(欧线) SCFIS欧线,
    a 豆一 黄大豆1号, b 豆二 黄大豆2号, m 豆粕, y 豆油, p 棕榈油, c 玉米, cs 玉米淀粉, rr 粳米,
    jd 鸡蛋, lh 生猪, fb 纤维板, bb 胶合板, lg 原木, l 聚乙烯 塑料, v 聚氯乙烯, pp 聚丙烯,
    eg 乙二醇, eb 苯乙烯, bz 纯苯, pg 液化石油气, j 焦炭, jm 焦煤, i 铁矿石,
    SR 白糖, CF 棉花, CY 棉纱, AP 苹果, CJ 红枣, PK 花生, OI 菜籽油 菜油, RM 菜籽粕 菜粕, RS 油菜籽,
    WH 强麦, PM 普麦, RI 早籼稻, LR 晚籼稻, JR 粳稻, TA PTA, MA 甲醇, FG 玻璃, SA 纯碱, SH 烧碱,
    UR 尿素, PF 短纤, PX 对二甲苯, PR 瓶片, PL 丙烯, SF 硅铁, SM 锰硅, ZC 动力煤,
    si 工业硅, lc 碳酸锂, ps 多晶硅, pt 铂, pd 钯,
    IF 沪深300股指期货, IH 上证50股指期货, IC 中证500股指期货, IM 中证1000股指期货,
    TS 2年期国债期货, TF 5年期国债期货, T 10年期国债期货, TL 30年期国债期货
"""
PRODUCT_NAMES = {product: names for product, *names in map(str.split, _PRODUCTS.split(","))}


def exchange_name(exchange: str) -> str:
    return EXCHANGE_NAMES.get(exchange, (exchange,))[0]


def product_name(product: str) -> str:
    return PRODUCT_NAMES.get(product, [product])[0]
