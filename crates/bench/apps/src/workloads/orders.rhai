// Sums up `input`, whose lines are `CUSTOMER,AMOUNT,PRODUCT PRODUCT...`, for each customer.

fn parse_order(line) {
    let fields = line.split(",");
    #{ customer: fields[0], amount: parse_int(fields[1]), products: fields[2].split(" ") }
}

let accounts = #{};
for order in input.split("\n").map(|line| parse_order(line)) {
    let name = order.customer;
    if name !in accounts {
        accounts[name] = #{ name: name.to_upper(), total: 0, products: [] };
    }
    accounts[name].total += order.amount;
    accounts[name].products += order.products.filter(|product| product.len > 2);
}

let ranking = accounts.values();
ranking.sort(|a, b| b.total - a.total);

let report = "";
for (account, rank) in ranking {
    report += `${rank + 1}. ${account.name} spent ${account.total} on ${account.products}` + "\n";
}
report
